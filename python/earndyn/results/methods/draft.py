"""The whole methods section of a result, put together from its parts."""

from earndyn.model.description.section import model_section
from earndyn.results.contents import ModelContents
from earndyn.results.methods.estimation import pooling
from earndyn.results.methods.references import references_section
from earndyn.results.methods.sample import sample_section
from earndyn.results.verdict.verdict import Verdict
from earndyn.support.markup import Section, verbatim


def _caution(verdict: Verdict) -> list[Section]:
    """Return a section that lists a doubtful verdict's warnings, or nothing for other verdicts."""
    opening = "The verdict on these estimates is doubtful. Deal with these warnings first."
    blocks = [opening, *map(verbatim, verdict.warnings)]
    return [Section("Before you use this draft", blocks)] if verdict.level == "doubtful" else []


def methods_sections(contents: ModelContents, verdict: Verdict) -> list[Section]:
    """Return the sample, model, estimation, inference and references of a result, in order."""
    estimates = contents.estimates
    dated_model = estimates.dated_model
    software = "All estimates were computed with the Python package earndyn."
    sections = [
        *_caution(verdict),
        sample_section(estimates.sample, dated_model.calendar),
        model_section(dated_model),
        Section("Estimation", [*filter(None, estimates.estimation_text()), *pooling(estimates)]),
        Section("Inference", [*filter(None, contents.inference_text()), software]),
    ]
    return [*sections, references_section(sections)]
