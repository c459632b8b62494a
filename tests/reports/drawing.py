"""Values read back off a chart, by its ticks."""

import re
from xml.etree import ElementTree

import numpy as np


class Drawing:
    def __init__(self, figure, chart=0):
        self.root = ElementTree.fromstring(figure.charts[chart].svg())
        self.keys = {key.label: key.colour for key in figure.keys}
        self.texts = [(float(t.get("x")), float(t.get("y")) - 3.5, t) for t in self.root.iter("text")]
        self.floor = float(re.search(r" ([\d.]+)H", self.root.find("path[@class='axis']").get("d"))[1])

    def ticks(self, axis):
        if axis == "y":
            return [(y, t.text) for _, y, t in self.texts if t.get("text-anchor") == "end" and y <= self.floor + 1]
        return [(x, t.text) for x, y, t in self.texts if self.floor < y < self.floor + 15]

    def values(self, axis, places):
        known = [
            (at, float(text.replace("−", "-").replace("%", "e-2").replace(",", ""))) for at, text in self.ticks(axis)
        ]
        return np.polyval(np.polyfit(*zip(*known[:2], strict=True), 1), places)

    def band(self, axis, place):
        return min(self.ticks(axis), key=lambda tick: abs(tick[0] - place))[1]

    def boxes(self, colour):
        """Return the start, base, end and top of each."""
        path = "".join(path.get("d") for path in self.root.iter("path") if path.get("fill") == colour)
        return np.array(re.findall(r"M([\d.]+) ([\d.]+)H([\d.]+)V([\d.]+)", path), dtype=float).reshape(-1, 4)

    def dots(self, colour):
        groups = (group for group in self.root.iter("g") if group.get("fill") == colour)
        return np.array([(float(dot.get("cx")), float(dot.get("cy"))) for group in groups for dot in group])
