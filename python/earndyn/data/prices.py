"""Turning what a user gives as a price index into a price for each year."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from earndyn.support.errors import EarndynError
from earndyn.support.files import PathLike

PriceIndex = Mapping[int, float] | pd.Series | pd.DataFrame | PathLike


def prices_by_year(index: PriceIndex) -> dict[int, float]:
    """Return the price of each year, after checking that all are above zero."""
    try:
        prices = {int(year): float(price) for year, price in index.items()}
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise EarndynError(
            "The price index must map years to numbers, such as {1990: 0.83}."
        ) from error
    if broken := [year for year, price in prices.items() if not 0 < price < np.inf]:
        raise EarndynError(
            f"The price index for {broken[0]} is {prices[broken[0]]}. It must be above zero."
        )
    return prices
