"""JSON Schema of the specs, for editors, with the keys of every installed plugin."""

from typing import Any

from pydantic import BaseModel

from msengine.plugin._registry import registry
from msengine.spec._model import ModelSpec
from msengine.spec._trial import TrialSpec

Schema = dict[str, Any]

_SCALAR: Schema = {"type": ["string", "number", "boolean"]}
# YAML 1.1 readers take 1e-3 for text.
_NUMBER: Schema = {
    "anyOf": [{"type": "number"}, {"type": "string", "pattern": r"^[0-9.]+[eE][+-]?[0-9]+$"}]
}
# What may be written in place of a section's keys.
_SHORTHANDS: dict[str, Schema] = {
    "Status": _SCALAR,
    "HazardSpec": _NUMBER,
    "ArmHazard": {"anyOf": [_NUMBER, {"type": "object", "required": ["hazard"]}]},
    "Stratum": _NUMBER,
    "Response": _NUMBER,
    "Curve": _NUMBER,
    "Spending": {
        "anyOf": [
            {"enum": ["obrien_fleming", "pocock", "haybittle_peto"]},
            {"type": "array", "items": _NUMBER},
            {"type": "object", "required": ["cumulative"]},
        ]
    },
    "Futility": {"type": ["array", "number"]},
}


def model_schema() -> Schema:
    definitions: dict[str, Schema] = {}
    schema = _schema_of(ModelSpec, definitions)
    data, transition = definitions["DataSpec"], definitions["TransitionSpec"]
    data["allOf"] = _variants("layout", "Keys", "layout", list(data["properties"]), definitions)
    transition["allOf"] = [
        _when(
            "estimator",
            name,
            {"properties": {"options": _schema_of(offer.item.Options, definitions)}},
        )
        for name, offer in registry().offers["estimator"].items()
    ]
    data["properties"]["layout"]["enum"] = list(registry().offers["layout"])
    names = {"enum": list(registry().offers["estimator"])}
    transition["properties"]["estimator"] = names | {"description": "The estimator."}
    transition["properties"]["formula"]["anyOf"].append({"type": "array"})
    schema["properties"]["initial"]["anyOf"].append(_SCALAR)
    return _finish(schema, definitions, {"TransitionSpec": names})


def trial_schema() -> Schema:
    definitions: dict[str, Schema] = {}
    schema = _schema_of(TrialSpec, definitions)
    names = {"enum": list(registry().offers["trial_test"])}
    definitions["TestSpec"]["allOf"] = _variants(
        "trial_test", "Options", "name", ["name"], definitions
    )
    definitions["TestSpec"]["properties"]["name"] |= names
    for section in ("ArmSpec", "ArmStratum", "Stratum", "Switch"):
        properties = definitions[section]["properties"]
        for key in {"hazard_ratio", "endpoint_hazard_ratio"} & set(properties):
            properties[key] = {"anyOf": [properties[key], _NUMBER]}
    properties = definitions["AnalysisSpec"]["properties"]
    properties["test"] = {"anyOf": [properties["test"], properties["tests"]]}
    schema["properties"]["initial"]["anyOf"].append(_SCALAR)
    return _finish(schema, definitions, {"TestSpec": names})


def _schema_of(model: type[BaseModel], definitions: dict[str, Schema]) -> Schema:
    schema = _as_typed(model.model_json_schema())
    for name, definition in schema.pop("$defs", {}).items():
        definitions.setdefault(name, definition)
    return dict(schema)


def _as_typed(node: Any) -> Any:
    """A name may look like a number, and a list of one may be written as its item."""
    if isinstance(node, list):
        return [_as_typed(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: value if key == "default" else _as_typed(value) for key, value in node.items()}
    if node.get("type") == "string" and "enum" not in node and "const" not in node:
        return node | _SCALAR
    if node.get("type") == "array" and isinstance(node.get("items"), dict):
        return {"anyOf": [node, node["items"]], "description": node.get("description", "")}
    return node


def _when(key: str, name: str, then: Schema) -> Schema:
    return {"if": {"properties": {key: {"const": name}}, "required": [key]}, "then": then}


def _variants(
    kind: str, model: str, key: str, common: list[str], definitions: dict[str, Schema]
) -> list[Schema]:
    """For offers whose own keys stand beside the `common` ones."""
    variants = []
    for name, offer in registry().offers[kind].items():
        own = _schema_of(getattr(offer.item, model), definitions)
        variants.append(
            _when(key, name, own | {"properties": dict.fromkeys(common, True) | own["properties"]})
        )
    return variants


def _finish(
    schema: Schema, definitions: dict[str, Schema], shorthands: dict[str, Schema]
) -> Schema:
    for name, shorthand in (_SHORTHANDS | shorthands).items():
        if name in definitions:
            definitions[name] = {"anyOf": [definitions[name], shorthand]}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **schema,
        "$defs": definitions,
    }
