"""Markdown tables."""


def line(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def markdown(header, rows):
    return "\n".join(map(line, [header, ["---"] * len(header), *rows]))
