"""The study format as a JSON Schema, for editors."""

from typing import Any

from qsweep.model.resolve.choices import CHOICES
from qsweep.model.schema import Study


def json_schema(methods: list[str]) -> dict[str, Any]:
    schema = Study.model_json_schema()
    choices = CHOICES | {("Solver", "method"): methods}
    for (table, key), names in choices.items():
        schema["$defs"][table]["properties"][key]["anyOf"] = [
            {"enum": list(names)},
            {"pattern": r"^\$"},
        ]
    schema["properties"]["$schema"] = {"type": "string"}
    for part in (schema, *schema["$defs"].values()):
        for each in part["properties"].values():
            each.pop("title", None)
            # TOML has no null, and a table's defaults stand at its own keys.
            if each.get("default", 0) is None or "$ref" in each:
                each.pop("default", None)
            if "anyOf" in each:
                each["anyOf"] = [one for one in each["anyOf"] if one != {"type": "null"}]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
