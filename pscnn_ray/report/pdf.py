"""`summary.pdf`: one page of A4.

Its words are set from the top and the bottom, and the map takes the rest.
"""

from collections.abc import Callable

from pscnn_ray import files
from pscnn_ray.report.facts import Districts, Facts
from pscnn_ray.report.paper import HEIGHT, INK, MM_A_POINT, RULE, SOFT, WIDTH, Paper
from pscnn_ray.report.paper_map import draw_map

# Lengths are in millimetres, and sizes of type in points.
MARGIN = 17
LEFT, RIGHT = MARGIN, WIDTH - MARGIN
TEXT_WIDTH = RIGHT - LEFT
BODY, SMALL = 8.5, 7.5
LINE = 1.38 * BODY * MM_A_POINT
ROW = 4.9
LEAST_MAP_HEIGHT, MOST_MAP_HEIGHT = 90, 135
ACCENT = "#993404"


def write_pdf(path: str, facts: Facts, warn: Callable[[str], None]) -> None:
    """Write the page."""
    names = facts.districts.rows["label"].tolist() if facts.districts else []
    paper = Paper("".join([facts.title, *names]))
    top = _write_total(paper, facts, _write_heading(paper, facts))
    bottom = HEIGHT - 14 - _height_of_sections(paper, facts)

    lines: list[list[str]] = []
    table_height = 0.0
    if facts.districts:
        around_rows = 2 * ROW + LINE * bool(facts.districts.footnote)
        lines = facts.districts.lines(
            max(5, int((bottom - top - LEAST_MAP_HEIGHT - around_rows) / ROW) - 1)
        )
        table_height = around_rows + ROW * len(lines)
    if facts.ground is not None:
        map_height = min(MOST_MAP_HEIGHT, bottom - top - table_height - 5)
        draw_map(paper, facts, LEFT, top, TEXT_WIDTH, map_height)
        top += map_height + 3
    if facts.districts:
        _write_table(paper, facts.districts, lines, top)
    _write_sections(paper, facts, top + table_height + 2)
    paper.rule(LEFT, RIGHT, HEIGHT - 14)
    paper.write(LEFT, HEIGHT - 10, facts.footer, SMALL, color=SOFT)
    paper.page.set(xlim=(0, WIDTH), ylim=(HEIGHT, 0))
    files.write(path, paper.as_pdf(facts.title))
    if paper.missing_letters:
        warn(
            f"{path}: no font here has {paper.missing_letters[:10]} (install one that does, "
            f"such as Noto Sans)"
        )


def _write_heading(paper: Paper, facts: Facts) -> float:
    """Write the title and the subtitle, and return where they end."""
    size = 20 if paper.width_of(facts.title[:200], 20, bold=True) <= TEXT_WIDTH else 14
    y = float(MARGIN - 2)
    for line in paper.lines_of(facts.title, TEXT_WIDTH, size, bold=True, most=3):
        y += 1.2 * size * MM_A_POINT
        paper.write(LEFT, y, line, size, bold=True)
    paper.write(LEFT, y + 6.5, facts.subtitle, 10, color=SOFT)
    return y + 11


def _write_total(paper: Paper, facts: Facts, top: float) -> float:
    """Write the box with the one figure to quote, and the cautions under it. Return where they end."""
    figure_width = (
        max(paper.width_of(facts.figure, 24, bold=True), paper.width_of(facts.label, BODY)) + 14
    )
    texts = filter(None, [*facts.beside_figure, facts.second_opinion])
    lines = [
        line for text in texts for line in paper.lines_of(text, TEXT_WIDTH - figure_width - 4, BODY)
    ]
    height = max(22, LINE * len(lines) + 6)
    middle = top + height / 2
    paper.fill(LEFT, top, TEXT_WIDTH, height, "#fbf4e6")
    paper.write(LEFT + 5, middle - 4, facts.label, BODY, color=SOFT)
    paper.write(LEFT + 5, middle + 6, facts.figure, 24, bold=True, color=ACCENT)
    for number, line in enumerate(lines):
        paper.write(LEFT + figure_width, middle + LINE * (number - len(lines) / 2 + 0.75), line, BODY)
    y = top + height + 1
    for line in paper.lines_of(" ".join(facts.cautions), TEXT_WIDTH, BODY):
        y += LINE
        paper.write(LEFT, y, line, BODY, color=ACCENT)
    return y + 5


def _write_table(paper: Paper, districts: Districts, lines: list[list[str]], top: float) -> None:
    header = ["District", *(column.title for column in districts.columns)]
    widths = [
        max(paper.width_of(line[n], SMALL, bold=line is header) for line in [header, *lines]) + 4.5
        for n in range(1, len(header))
    ]
    for number, line in enumerate([header, *lines], 1):
        y, is_bold = top + ROW * number, line is header or line is lines[-1]
        name, mark = (line[0][:-2], line[0][-2:]) if line[0].endswith((" *", " †")) else (line[0], "")
        (fitted,) = paper.lines_of(name, TEXT_WIDTH - sum(widths) - 3, SMALL, is_bold, most=1)
        paper.write(LEFT, y - 1.4, fitted + mark, SMALL, is_bold)
        for n, cell in enumerate(line[1:], 1):
            paper.write(RIGHT - sum(widths[n:]), y - 1.4, cell, SMALL, is_bold, ha="right")
        paper.rule(LEFT, RIGHT, y, INK if line is header else RULE)
    paper.write(LEFT, top + ROW * (len(lines) + 1) + LINE, districts.footnote, 7, color=SOFT)


def _height_of_sections(paper: Paper, facts: Facts) -> float:
    counts = [len(paper.lines_of(" ".join(own), TEXT_WIDTH, BODY)) for own in facts.sections.values()]
    return sum(LINE * (count + 1) + 3.5 for count in counts)


def _write_sections(paper: Paper, facts: Facts, y: float) -> None:
    for heading, sentences in facts.sections.items():
        y += LINE
        paper.write(LEFT, y, heading, 9.5, bold=True)
        y += 0.7
        for line in paper.lines_of(" ".join(sentences), TEXT_WIDTH, BODY):
            y += LINE
            paper.write(LEFT, y, line, BODY)
        y += 2.8
