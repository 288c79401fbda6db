"""MkDocs calls this to fill the pages of commands and settings from the code."""

import json

from typer.testing import CliRunner

from pscnn_ray.cli import app
from pscnn_ray.config import Config, describe


def commands() -> str:
    """Return each command's own help, under its name."""
    sections = []
    for command in app.registered_commands:
        name = command.name or command.callback.__name__
        shown = CliRunner().invoke(app, [name, "--help"], prog_name="pscnn", terminal_width=96)
        sections.append(f"## pscnn {name}\n\n```text\n{shown.stdout}```")
    return "\n\n".join(sections)


def settings() -> str:
    """Return a table for each section of the default settings."""
    lines, previous = [], None
    for key, value, meaning in describe(Config()):
        section = key.rpartition(".")[0]
        if section != previous:
            about = Config.model_fields[section].description if section else ""
            lines += ["", f"### {section or 'General'}", "", about, ""]
            lines += ["| Setting | Default | Meaning |", "|---|---|---|"]
        lines.append(f"| `{key}` | `{json.dumps(value)}` | {meaning} |")
        previous = section
    return "\n".join(lines)


def on_page_markdown(markdown: str, **_: object) -> str:
    for marker, make in (("<!-- commands -->", commands), ("<!-- settings -->", settings)):
        if marker in markdown:
            markdown = markdown.replace(marker, make())
    return markdown
