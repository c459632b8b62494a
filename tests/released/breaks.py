"""The changes to an OpenAPI schema that would break a program written against the old one."""

import math

LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems")
UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def breaking_changes(old, new):
    comparison = _Comparison(old, new)
    found = [f"schema {name} is gone" for name in old["components"]["schemas"].keys() - new["components"]["schemas"]]
    for path, operations in old["paths"].items():
        for method, before in operations.items():
            after = new["paths"].get(path, {}).get(method)
            faults = comparison.operation(before, after) if after else ["is gone"]
            found += [f"{method} {path} {fault}" for fault in faults]
    return found


class _Comparison:
    def __init__(self, old, new):
        self._old, self._new, self._seen = old, new, {}

    def operation(self, old, new):
        if old["operationId"] != new["operationId"]:
            yield "has another operationId"
        yield from self.schema(_parameters(old), _parameters(new), sent=True)
        bodies = [(old.get("requestBody", {}), new.get("requestBody", {}), True)]
        bodies += [(reply, new["responses"].get(status, {}), False) for status, reply in old["responses"].items()]
        for before, after, sent in bodies:
            for media_type, content in before.get("content", {}).items():
                if media_type not in after.get("content", {}):
                    yield f"has lost {media_type}"
                else:
                    yield from self.schema(content["schema"], after["content"][media_type]["schema"], sent)

    def schema(self, old, new, sent):
        """Whatever could be sent must still be accepted, and whatever could be read must still be there."""
        key = (id(old := _resolved(old, self._old)), id(new := _resolved(new, self._new)), sent)
        if key not in self._seen:
            self._seen[key] = ([], old, new)  # Holding both keeps their ids unique.
            self._seen[key][0].extend(self._faults(old, new, sent))
        return self._seen[key][0]

    def _faults(self, old, new, sent):
        if sent and old.get("default") is not None and old["default"] != new.get("default"):
            yield "has another default"
        before, after = (side.get("anyOf") or side.get("oneOf") for side in (old, new))
        if before or after:
            for branch in before or [{key: value for key, value in old.items() if key != "default"}]:
                yield from min((self.schema(branch, other, sent) for other in after or [new]), key=len)
            if not sent and {"type": "null"} in (after or []) and {"type": "null"} not in (before or []):
                yield "may now be null"
            return
        if old.get("type") != new.get("type"):
            yield from ["has another type"] * 100  # so that a branch of the same type is always the closer match
            return
        if _choices(new) and not _choices(old) <= _choices(new):
            yield "has lost a value"
        if sent and _is_narrower(old, new):
            yield "accepts less"
        required = set(old.get("required", [])), set(new.get("required", []))
        for name in required[1] - required[0] if sent else required[0] - required[1]:
            yield f"{name} is {'now' if sent else 'no longer'} required"
        for name, field in old.get("properties", {}).items():
            successor = new.get("properties", {}).get(name)
            yield from (
                f"{name} {f}" for f in (["is gone"] if successor is None else self.schema(field, successor, sent))
            )
        for part in ("items", "additionalProperties"):
            if isinstance(old.get(part), dict) and isinstance(new.get(part), dict):
                yield from self.schema(old[part], new[part], sent)


def _resolved(schema, document):
    return document["components"]["schemas"][schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema


def _parameters(operation):
    parameters = operation.get("parameters", [])
    return {
        "properties": {each["name"]: each["schema"] for each in parameters},
        "required": [each["name"] for each in parameters if each.get("required")],
    }


def _choices(schema):
    return set(schema.get("enum", [schema["const"]] if "const" in schema else []))


def _is_narrower(old, new):
    return (
        any(new.get(bound, -math.inf) > old.get(bound, -math.inf) for bound in LOWER)
        or any(new.get(bound, math.inf) < old.get(bound, math.inf) for bound in UPPER)
        or new.get("pattern", old.get("pattern")) != old.get("pattern")
        or bool(_choices(new) and not _choices(old))
    )
