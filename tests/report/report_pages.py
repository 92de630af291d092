"""A report read back."""

import html
import re
from html.parser import HTMLParser

from seqmixed.result import format_cell


class Page(HTMLParser):
    """A report as its tags, its paragraphs and cells, and its tables' rows."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.rows = [], [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]
        self.verdict = html.unescape(re.search('class="verdict[^>]*>([^<]*)', self.source)[1])
        self.words = " ".join([*self.texts, *(image["alt"] for image in self.images)])

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        if data.strip() and self.lasttag not in ("style", "title"):
            self.texts.append(data)
            if self.lasttag == "td":
                self.rows[-1].append(data.replace("−", "-"))

    def has_row(self, *cells):
        return list(map(format_cell, cells)) in (row[: len(cells)] for row in self.rows)
