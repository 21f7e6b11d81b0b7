"""The documentation site, which `make docs` builds. It loads nothing from the network."""

import contextlib
import io
import re
from dataclasses import MISSING, fields
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import sere
from pipeline._cli import main
from sere._internal import Model

project, release = "SERE", sere.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**.ipynb_checkpoints"]
suppress_warnings = ["toc.not_included"]  # the long tables under paper/ are only linked to
default_role = "literal"

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"

autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_class_signature = "separated"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
napoleon_use_ivar = True
napoleon_custom_sections = [("The model", "params_style"), ("The files", "params_style")]
maximum_signature_line_length = 100

html_theme, html_title, html_math_renderer = "furo", "SERE", "mathml"
html_show_copyright = html_copy_source = False


def _mathml(display: str) -> tuple[Any, None]:
    """Browsers draw MathML themselves, so formulas need no script and no font."""

    def visit(translator: Any, node: nodes.Element) -> None:
        formula = convert(node.astext(), display=display)
        scrolling = f'<div style="overflow-x: auto; padding: .4em 0">{formula}</div>'
        translator.body.append(scrolling if display == "block" else formula)
        raise nodes.SkipNode

    return visit, None


class ModelKeys(SphinxDirective):
    """Every keyword, from the one description of the model."""

    def run(self) -> list[nodes.Node]:
        lines = []
        for one in fields(Model):
            default = "" if one.default is MISSING else f", by default ``{one.default!r}``"
            lines.append(f"``{one.name}``{default}\n    {one.metadata['meaning']}\n")
        return self.parse_text_to_nodes("\n".join(lines))


class CommandHelp(SphinxDirective):
    has_content = True

    def run(self) -> list[nodes.Node]:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            main([*self.content, "--help"])
        return [nodes.literal_block(text=printed.getvalue(), language="text")]


def _with_the_roots_pages(app: Sphinx, name: str, source: list[str]) -> None:
    if file := {"index": "README.md", "changelog": "CHANGELOG.md"}.get(name):
        app.env.note_dependency(f"../{file}")
        text = (app.srcdir.parent / file).read_text("utf-8")
        text = re.sub(r"\]\((?!https:)", "](../", text).replace("](../docs/", "](")
        source[0] = f"{text}\n{source[0]}"
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md")


def _join_names(*event: Any) -> None:
    """Of attributes that share a line; Sphinx would take all but the last for its type."""
    lines = event[-1]
    for place, line in enumerate(lines):
        lines[place] = re.sub(r"(?<=^:ivar )[\w, ]+", lambda m: m[0].replace(", ", "/"), line)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _join_names, priority=900)
    app.connect("source-read", _with_the_roots_pages)
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    app.add_directive("model-keys", ModelKeys)
    app.add_directive("command-help", CommandHelp)
