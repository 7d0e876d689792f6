"""MkDocs hooks: the options that all results share, and MathML, which needs no script."""

import re
from html import unescape

from latex2mathml.converter import convert

_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown, **_):
    """Show ``{result: Name}`` under that name, with its methods and without a signature."""
    options = "inherited_members: true, separate_signature: false, show_signature: false"
    return re.sub(r"\{result: (\S+)\}", rf"{{heading: \1, toc_label: \1, {options}}}", markdown)


def on_page_content(html, **_):
    def rendered(found):
        tag, latex = found[1], unescape(found[2])
        math = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{math}</{tag}>'

    return _MATH.sub(rendered, html)
