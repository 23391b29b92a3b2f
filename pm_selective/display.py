"""A selection in words, as text and as HTML."""

import html
import textwrap
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pm_selective.data.design import Design
from pm_selective.events.conditioning import UnseenRows
from pm_selective.events.controls import Controls
from pm_selective.events.record import Call, Record
from pm_selective.events.targets import debiased
from pm_selective.inference.result import Method

_MOST_NAMES = 40

# The details that name what selected, where the user brought it.
_SOURCES = ("estimator", "selector")


def guarantee(record: Record, method: Method | None = None, further: Sequence[str] = ()) -> str:
    """The word "exact", "asymptotic" or "approximate", with what it rests on.

    It is that of the default intervals, or of ``method``'s. ``further`` are the target's caveats.
    """
    if method is not None and not method.adjusts:
        return "none: these intervals ignore the selection"
    reasons, unseen_only = [*record.caveats, *further], isinstance(record.conditioning, UnseenRows)
    unseen_only |= method is not None and method.is_held_out and record.unseen_rows is not None
    estimated = record.has_estimated_sigma
    if isinstance(record.data, Design) and (caveat := record.data.family.caveat):
        reasons.append(caveat)
    if record.covariance != "parametric":
        reasons.append(f"the covariance is a {record.covariance} estimate")
    elif estimated and not unseen_only:
        reasons.append("sigma is estimated")
    if record.degrees_of_freedom < np.inf and not unseen_only:
        freedom = f"{record.degrees_of_freedom:.0f} degree{'s' * (record.degrees_of_freedom > 1)}"
        reasons[-1] += f" (the intervals allow for {freedom} of freedom)"
    noises = [] if unseen_only else [query.noise for query in record.queries]
    if any(noise is not None and noise.seen_rows is not None for noise in noises):
        reasons.append("a split of the rows is treated as normal noise")
    if method is not None and method.caveat:
        words = "approximate, because " + " and ".join([method.caveat, *reasons])
    elif reasons:
        kind = "approximate" if debiased.CAVEAT in reasons else "asymptotic"
        words = f"{kind}, because " + " and ".join(reasons)
    elif estimated:
        words = "exact t intervals, for independent normal errors around the fitted model"
    elif record.sigma:
        words = "exact, for independent normal errors with the given sigma"
    else:
        words = "exact, for normal estimates with the given covariance"
    if "follow_up" in record.call.arguments:
        words += "; the estimates are pooled with an independent follow-up"
    if limitation := record.conditioning.limitation:
        words += f"; {limitation}"
    if method is not None and method.scope:
        words += f"; {method.scope}"
    return f"{words}; the target is the projection on the held-out rows" if unseen_only else words


def _rule(call: Call) -> str:
    if call.parts:
        return "the union of " + " and ".join(map(_rule, call.parts))
    return call.rule if call.after is None else f"{_rule(call.after)}, then {call.rule}"


def _number(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}"
    values = np.asarray(value)
    return f"{values[0]:.4g} down to {values[-1]:.4g}" if values.size else "none"


def _randomization(record: Record) -> str:
    if record.randomization is None:
        return "None"
    noise = record.queries[-1].noise if record.queries else None
    return record.randomization._describe(noise, record.data)


def _treatments(record: Record) -> tuple[Hashable, ...]:
    """Return the names of any treatments, which come first among the record's columns."""
    if isinstance(record.conditioning, Controls):
        return record.names[: record.conditioning.n_treatments]
    return record.names[: "features" in record.details]


def outcome(record: Record) -> str:
    """The rule, and how much it selected."""
    count, total = len(record.selected), len(record.data.names)
    things = "features" if isinstance(record.data, Design) else "estimates"
    if n_treatments := len(_treatments(record)):
        count, total = count - n_treatments, total - n_treatments
        things = "candidates" if "features" in record.details else "controls"
    if count:
        return f"{_rule(record.call)}: {count} of {total} {things} selected"
    return f"{_rule(record.call)}: nothing selected, of {total} {things}"


def row_extras(design: Design) -> list[str]:
    """What the rows have beside features and a response."""
    extras = [name for name in ("weights", "offset", "trials") if getattr(design, name) is not None]
    if design.trials is not None and np.array_equal(design.weights, design.trials):  # type: ignore[arg-type]
        extras.remove("weights")
    if design.absorbed is not None:
        sets = zip(design.absorbed.names, design.absorbed.sizes, strict=True)
        extras += [f"{size} fixed effects of {name}" for name, size in sets]
    return extras + [f"{design.n_units} clusters"] * (design.clusters is not None)


def _describe(record: Record) -> tuple[str, list[tuple[str, str]]]:
    treatments = _treatments(record)
    selected = record.selected[len(treatments) :]
    count, rows = len(selected), [("treatment", ", ".join(map(str, treatments)))] * bool(treatments)
    if count:
        names = [str(record.data.names[position]) for position in selected[:_MOST_NAMES]]
        more = f", and {count - _MOST_NAMES} more" if count > _MOST_NAMES else ""
        rows.append(("selected", ", ".join(names) + more))
        if kept := record.call.arguments.get("keep"):
            rows.append(("kept", ", ".join([*map(str, kept[:_MOST_NAMES]), "..."][: len(kept)])))
        if groups := record.details.get("groups"):
            labels = [*map(str, groups.labels[:_MOST_NAMES]), "..."][: len(groups.labels)]
            rows.append(("groups", ", ".join(labels)))
    if isinstance(record.data, Design) and record.sigma is None:
        success = "" if record.data.success is None else f", success is {record.data.success!r}"
        rows.append(("family", f"{record.data.family.description}{success}"))
    if isinstance(record.data, Design) and (extras := row_extras(record.data)):
        rows.append(("rows", f"{record.data.n}, with {', '.join(extras)}"))
    rows += [(key, record.details[key]) for key in _SOURCES if key in record.details]
    arguments = record.call.arguments
    rows += [
        (name, str(arguments[name]))
        for name in record.call.shown
        if arguments.get(name) is not None
    ]
    if "two_sided" in arguments and not isinstance(record.data, Design) and record.penalty is None:
        ranked = arguments.get("rank_by", "z")
        ranked = ranked if arguments["two_sided"] is False else f"|{ranked}|"
        rows.append(("ranked by", ranked + " (estimate over standard error)" * ("z" in ranked)))
    if record.penalty is not None:
        how = arguments.get("penalty")
        rows.append(
            ("penalty", _number(record.penalty) + (f" ({how})" if isinstance(how, str) else ""))
        )
    if record.ridge:
        rows.append(("ridge", _number(record.ridge)))
    if sigma := record.sigma:
        source = sigma.source if sigma.fit is None else f"from {sigma.source}"
        rows.append(("sigma", f"{_number(sigma.value)} ({source})"))
    if not (record.call.parts or isinstance(record.conditioning, Controls)):
        rows.append(("randomization", _randomization(record)))
        rows.append(("random_seed", str(record.seed)))
    rows.append(("guarantee", guarantee(record)))
    return f"Selection by {outcome(record)}", rows


def as_text(record: Record) -> str:
    """Describe the selection for its ``repr``."""
    title, rows = _describe(record)
    wrap = partial(textwrap.fill, width=80, subsequent_indent=" " * 17, break_on_hyphens=False)
    lines = [wrap(value, initial_indent=f"  {key:<15}") for key, value in rows]
    return "\n".join([title, *lines])


def as_html(record: Record) -> str:
    """Describe the selection for a notebook, with names kept from its typesetter of formulas."""
    title, rows = _describe(record)
    left = (
        'style="text-align: left; vertical-align: top; padding: 2px 8px; overflow-wrap: break-word"'
    )
    body = "".join(
        f"<tr><th {left}>{key}</th><td {left}>{html.escape(value)}</td></tr>" for key, value in rows
    )
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{html.escape(title)}</strong></p><table>{body}</table></div>"
    )
