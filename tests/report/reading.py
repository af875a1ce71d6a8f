"""A page, taken apart as a browser would."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

SVG = "data:image/svg+xml;base64,"


class Page(HTMLParser):
    """Its `elements` as (name, attributes), its `text`, and its sections' ids in order."""

    def __init__(self, path):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.sections = [each["id"] for name, each in self.elements if name == "section"]

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def assert_self_contained(self):
        """It runs nothing, links only to itself, and each image is a described, well-formed SVG."""
        for name, attributes in self.elements:
            assert name not in ("script", "link", "iframe", "object")
            assert attributes.get("href", "#findings")[1:] in self.sections
            assert name != "img" or attributes["alt"]
            if name in ("img", "source"):
                source = attributes["src" if name == "img" else "srcset"]
                assert source.startswith(SVG)
                ElementTree.fromstring(base64.b64decode(source.removeprefix(SVG)))
