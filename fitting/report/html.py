"""Filling the HTML templates. Every value is escaped, so names from files stay text."""

import functools
from typing import Any

import jinja2

from fitting.report import svg
from fitting.report.notes import merged


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fitting.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["svg"] = svg
    environment.filters["percent"] = lambda share: f"{100 * share:.1f}%"
    environment.filters["merged"] = merged
    environment.filters["typeset"] = _typeset
    return environment


def _typeset(text: str) -> str:
    for plain, sign in ((" +- ", " ±\N{NO-BREAK SPACE}"), ("m^2", "m²"), ("m^3", "m³"), ("s^2", "s²")):
        text = text.replace(plain, sign)
    return text
