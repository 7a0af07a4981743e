"""Warnings as values: texts that know their class, and which of their parts are private."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

from earndyn.support.categories import DataWarning, EarndynWarning

Text = TypeVar("Text", bound=str)
_NUMBERS = re.compile(r"[-\d.,% ]+")


class Message(str):
    """The text of a warning, with the `category` under which it is given."""

    category: type[EarndynWarning] = EarndynWarning
    unaddressed: str | None = None  # The text without a lead such as "In the group ...: ".

    @classmethod
    def of(cls, text: str, category: type[EarndynWarning]) -> Self:
        """Return a warning's text tagged with the class of warning under which it is to be given.

        A text that already has a category of its own keeps it.
        """
        if isinstance(text, cls) and text.category is not EarndynWarning:
            return text
        message = cls(text)
        message.category = category
        return message


class Count(NamedTuple):
    """A number of people or rows in a message. A disclosure policy blurs a small one.

    Words that follow the number and agree with it go in `singular` and `plural`. A blurred count
    always takes the plural, since the singular would give away a count of one.
    """

    value: int
    singular: str = ""
    plural: str = ""

    def __str__(self) -> str:
        return f"{self.value:,}{self.singular if self.value == 1 else self.plural}"


class Private(NamedTuple):
    """Words of a message that point to a person or a row. They are never saved."""

    text: str

    def __str__(self) -> str:
        return self.text


class DataMessage(Message):
    """A warning about the data, put together from parts whose disclosure rule is known.

    A plain string among the parts is declared safe to show. A head count must be a `Count`, and
    an id or a person's value must be `Private`.
    """

    category = DataWarning
    parts: tuple[str | Count | Private, ...]

    def __new__(cls, *parts: str | Count | Private) -> Self:
        """Join the parts into the warning's text, and keep them for the disclosure policy."""
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __getnewargs__(self) -> Any:
        """Pickle the message as its parts, so that their disclosure rules survive."""
        return self.parts

    def led_by(self, lead: str) -> "DataMessage":
        """Return the message with words in front, such as the name of its outcome or file."""
        return DataMessage(lead, *self.parts)


def addressed(lead: str, text: str) -> Message:
    """Return a warning with a lead in front that says whom it concerns."""
    if isinstance(text, DataMessage):
        message: Message = text.led_by(lead)
    else:
        message = Message.of(lead + text, getattr(text, "category", EarndynWarning))
    message.unaddressed = getattr(text, "unaddressed", None) or text
    return message


def without_repeats(lists: Iterable[Sequence[Text]]) -> tuple[Text, ...]:
    """Join several lists of warnings, without those that only repeat an earlier list's.

    Warnings that differ in their numbers alone count as the same.
    """
    joined: list[Text] = []
    for warnings in lists:
        known = {_NUMBERS.sub("", text) for text in joined}
        joined += [text for text in warnings if _NUMBERS.sub("", text) not in known]
    return tuple(joined)
