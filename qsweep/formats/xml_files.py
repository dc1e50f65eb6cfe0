"""XML that expands nothing and fetches nothing."""

from xml.etree import ElementTree

from qsweep.model.errors import StudyError


def parsed(text: str) -> ElementTree.Element:
    """Without namespaces."""
    if "<!ENTITY" in text:
        raise StudyError("it declares XML entities, which are never expanded; remove them")
    try:
        root = ElementTree.fromstring(text.strip())
    except (ElementTree.ParseError, ValueError) as error:
        raise StudyError(f"this is not valid XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
