"""The site's formulas. `make site` checks its pages and links."""

from xml.etree import ElementTree

import markdown
import pytest
from mkdocs.exceptions import PluginError

from tools.site.hooks import on_page_content


def rendered(text):
    settings = {"pymdownx.arithmatex": {"generic": True}}
    page = markdown.markdown(text, extensions=list(settings), extension_configs=settings)
    return ElementTree.fromstring(f"<body>{on_page_content(page)}</body>")


def test_formulas_become_mathml_and_code_stays_code():
    page = rendered("If $a < b$, not `$c$`:\n\n$$\n\\frac{a}{b} \\le 1\n$$")
    inline, displayed = page.findall(".//{*}math")
    assert ("".join(inline.itertext()), inline.get("display")) == ("a<b", "inline")
    assert [x.tag.partition("}")[2] for x in displayed[0]] == ["mfrac", "mo", "mn"]
    assert displayed.get("display") == "block"
    assert page.find(".//code").text == "$c$"


def test_an_unknown_command_fails_the_build():
    with pytest.raises(PluginError, match="nonsense"):
        rendered("$\\nonsense x$")
