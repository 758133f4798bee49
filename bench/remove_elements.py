"""A mitmproxy addon that removes div.promoted from HTML with lxml, as overt's rule does."""

from lxml import etree, html
from mitmproxy import http

# The CSS selector, as XPath. The plain `contains` spares most elements the costly exact test.
PROMOTED = etree.XPath(
    "//div[contains(@class, 'promoted')]"
    "[contains(concat(' ', normalize-space(@class), ' '), ' promoted ')]"
)
PARSER = html.HTMLParser(encoding="utf-8", collect_ids=False)


def running() -> None:
    """Name the version of lxml, for the report."""
    print(f"lxml {etree.__version__}")


def response(flow: http.HTTPFlow) -> None:
    """Send the page on without the elements, and with no content coding."""
    reply = flow.response
    if reply is None or "text/html" not in reply.headers.get("content-type", ""):
        return
    page = html.document_fromstring(reply.content or b"", parser=PARSER)
    for element in PROMOTED(page):
        element.drop_tree()
    reply.headers.pop("content-encoding", None)
    reply.content = html.tostring(page.getroottree(), encoding="utf-8")
