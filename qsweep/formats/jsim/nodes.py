"""The nodes of a JSIM file. Each has up to three sections, whose parameters are nested lists."""

import math
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from qsweep.model.errors import StudyError

SERVICES = ("Server", "PSServer", "PreemptiveServer", "Delay")


def kind_of(parameter: Element) -> str:
    """The last part of its Java class."""
    return parameter.get("classPath", "").rpartition(".")[2]


def parts_of(parameter: Element) -> list[Element]:
    return parameter.findall("subParameter")


def text_of(parameter: Element) -> str:
    return parameter.findtext("value", "").strip()


def number(text: str | None, what: str) -> float:
    try:
        if math.isfinite(value := float(text or "")):
            return int(value) if value % 1 == 0 and abs(value) < 1e15 else value
    except ValueError:
        pass
    raise StudyError(f"{what} is {text!r}; give a number")


def value_of(parameter: Element) -> float:
    return number(text_of(parameter), f"the parameter {parameter.get('name')!r}")


def tidy(value: float) -> float:
    """Without the noise that arithmetic leaves in the last digits."""
    return number(f"{value:.15g}", "a derived number")


def by_class(parameter: Element, classes: Sequence[str]) -> dict[str, Element]:
    """Some files name no classes, and list all of them in order."""
    names = [(each.text or "").strip() for each in parameter.findall("refClass")] or classes
    return dict(zip(names, parts_of(parameter), strict=False))


class Node:
    """It notes which parameters were read, so that no other goes unnoticed."""

    def __init__(self, element: Element, classes: Sequence[str], outputs: list[str]) -> None:
        self.name, self.classes, self.outputs = element.get("name", "").strip(), classes, outputs
        self.sections = [each.get("className", "") for each in element.findall("section")]
        self._unread = element.findall("section/parameter")

    @property
    def service(self) -> str:
        """The kind of its service section, or empty if it is no station."""
        return next((each for each in self.sections if each in SERVICES), "")

    def take(self, *names: str) -> Element | None:
        """The parameter with one of these names or Java classes."""
        for each in self._unread:
            if each.get("name") in names or kind_of(each) in names:
                self._unread.remove(each)
                return each
        return None

    def per_class(self, *names: str) -> dict[str, Element]:
        found = self.take(*names)
        return {} if found is None else by_class(found, self.classes)

    def number(self, name: str, default: float) -> float:
        found = self.take(name)
        return default if found is None else value_of(found)

    def unread(self) -> Iterator[str]:
        """The names of the others, unless they are empty."""
        for each in self._unread:
            if any(text_of(part) not in ("", "null") for part in each.iter()):
                yield each.get("name", "")
