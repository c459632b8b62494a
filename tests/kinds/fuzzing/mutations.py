"""Seeded changes to a request that works: to its options, by their schema, and to its tables."""

import copy

EXTREMES = [0, -1, 1, 1e-300, 1e300, -1e300, 1e-160, 1e160, 1e-30, 1e30, 1e9, 0.5, 2**63 - 1, -(2**63), 10**30]
LABELS = ["", " ", "\0", "a\0b", "😀", "=1+1", "Intercept", "<b>", "a:b", "a.b", "nan", "1.0", "x" * 600]
DATES = ["0001-01-01", "9999-12-31", "1900-02-28", "2020-02-29", "9999-12", "0001Q1", 1, 9999]
NAMES = [
    "Intercept",
    "premium",
    "weight",
    "entity",
    "row",
    "mean",
    "credibility",
    "origin",
    "reserve",
    "a:b",
    "😀",
    "{0}",
]
SCALES = [1e-300, 1e-150, 1e-80, 1e-12, 1e12, 1e80, 1e150, 1e300, -1]


def columns_of(table):
    if isinstance(table, dict):
        return table
    return {name: [row.get(name) for row in table] for name in dict.fromkeys(key for row in table for key in row)}


def records_of(table):
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def sources(request):
    return [part for part in (request, *request.values()) if isinstance(part, dict) and part.get("data")]


def mutated(request, schema, random):
    """Return a copy of a request with one to three changes."""
    request = copy.deepcopy(request)
    for source in sources(request):
        source["data"] = columns_of(source["data"])
    for _ in range(random.choice([1, 1, 2, 2, 3])):
        if sources(request) and random.random() < 0.55:
            _change_table(request, random.choice(sources(request)), random)
        else:
            for _ in range(random.choice([1, 1, 2])):
                Options(request, schema, random).change(request, schema)
    return request


class Options:
    """Draws values that the request's JSON schema allows, at its bounds and from the names in the data."""

    def __init__(self, request, schema, random):
        self.request, self.definitions, self.random = request, schema.get("$defs", {}), random
        self.table = random.choice(sources(request))["data"] if sources(request) else {"x": [1]}

    def change(self, part, schema):
        fields = {name: each for name, each in schema["properties"].items() if name not in ("data", "dataset", "fit")}
        choices = [name for name, each in fields.items() if "enum" in str(each) or "$ref" in str(each)]
        name = self.random.choice([*fields, *choices, *choices])
        branch = self.branch(fields[name])
        if isinstance(part.get(name), dict) and "properties" in branch:
            self.table = part[name].get("data", self.table)
            self.change(part[name], branch)
        elif name in part and name not in schema.get("required", []) and self.random.random() < 0.2:
            del part[name]
        elif isinstance(part.get(name), list) and "items" in branch and self.random.random() < 0.5:
            part[name] = [*part[name], self.value(name, branch["items"])]
        else:
            part[name] = self.value(name, branch)

    def branch(self, schema):
        if "$ref" in schema:
            return self.branch(self.definitions[schema["$ref"].rpartition("/")[2]])
        if options := [each for each in schema.get("anyOf", schema.get("oneOf", [])) if each.get("type") != "null"]:
            return self.branch(self.random.choice(options))
        return schema

    def value(self, name, schema, depth=0):
        schema, pick = self.branch(schema), self.random.choice
        column = pick(list(self.table))
        cell = pick(self.table[column] or [1])
        if "enum" in schema or "const" in schema:
            return pick(schema.get("enum") or [schema["const"]])
        if name in ("where", "base_levels"):
            several = self.random.sample(self.table[column], len(self.table[column]) // 4)
            return {column: pick([cell, cell, several if name == "where" else cell, pick(LABELS)])}
        if "properties" in schema:
            fields, share = schema["properties"].items(), pick([0.3, 0.6, 1]) * (depth < 3)
            wanted = [(n, s) for n, s in fields if n in schema.get("required", []) or self.random.random() < share]
            return {n: self.value(n, s, depth + 1) for n, s in wanted if n not in ("data", "dataset")}
        match schema.get("type"):
            case "object":
                keys = self.request.get("levels") or self.request.get("factors") or [column]
                values = schema.get("additionalProperties")
                return {str(key): self.value("", values if isinstance(values, dict) else {}) for key in keys}
            case "array":
                size = max(pick([0, 1, 1, 2, 2, 2, 3]), schema.get("minItems", 0))
                items = [self.value(name, schema.get("items", {}), depth) for _ in range(size)]
                if items and isinstance(items[0], list) and "covariance" in name:
                    scale, off = pick([0, 1, 1e4, 1e-300, 1e300]), pick([0, 0, 1, -1, 0.5])
                    return [[scale * (1 if i == j else off) for j in range(size)] for i in range(size)]
                return items
            case "boolean":
                return pick([True, False])
            case "integer" | "number":
                return self.number(name, schema)
            case "string" if schema.get("format") == "date" or name == "valuation":
                cells = [c for column in self.table.values() for c in column[::7] if str(c)[:2] in ("19", "20")]
                return str(pick(pick([DATES, cells or DATES])))
            case "string" if name == "methods":
                methods = ["ml", "reml", "gee", "hachemeister", "iterative", "dannenburg", "unbiased", "ohlsson"]
                return pick(methods) + pick(["", "", "-ar1", "-ma1", "-exchangeable"])
            case "string":
                return pick([column] * 8 + [f"{column}:{pick(list(self.table))}", pick(LABELS)])
        return cell

    def number(self, name, schema):
        if name in ("replicates", "draws"):  # Their work is rightly in proportion to them.
            return schema["minimum"] + self.random.choice([0, 1, 3])
        low = schema.get("minimum", schema.get("exclusiveMinimum", -1e308))
        high = schema.get("maximum", schema.get("exclusiveMaximum", 1e308))
        near = [low, high, low + 1e-9, high - 1e-9, 0.9, 1.5, 2, 3, 100]
        value = self.random.choice([each for each in [*near, *EXTREMES] if low <= each <= high])
        return int(value) if schema["type"] == "integer" else value


def _change_table(request, source, random):
    table, pick = source["data"], random.choice
    settings = str({k: v for part in (request, source) for k, v in part.items() if not sources({k: v})})
    name = pick([name for name in table if repr(name) in settings] or list(table))
    values, rows = table[name], range(len(table[name]))
    if not rows:
        return
    one = pick(values)
    if random.random() < 0.3:
        kept = pick([
            rows[:1], rows[:2], rows[: pick([3, 5, 13])], [*rows, *rows], [*rows, 0], rows[::-1],
            [i for i in rows if values[i] == one], [i for i in rows if values[i] in (one, values[0])],
            [i for i in rows if values[i] != one], random.sample(rows, len(rows) // pick([2, 4]) + 1),
            list({value: i for i, value in enumerate(values)}.values()),
        ])  # fmt: skip
        source["data"] = {name: [column[i] for i in kept] for name, column in table.items()}
    elif random.random() < 0.1:
        _rename(request, name, pick(NAMES))
    elif isinstance(one, int | float) and random.random() < 0.3:
        scale, shift = pick([(pick(SCALES), 0), (pick(SCALES), 0), (1, pick([10**9, 10**15, -2000, 0.5]))])
        table[name] = [
            v * scale + shift if isinstance(v, int | float) and abs(v * scale) < 1e308 else v for v in values
        ]
    elif random.random() < 0.15:
        texts, dates = [f"t{i % 3}" for i in rows], [f"20{10 + i % 9}-03-01" for i in rows]
        copied, shuffled = list(pick(list(table.values()))), random.sample(values, len(values))
        table[name] = pick([texts, dates, [i % 2 == 0 for i in rows], list(rows), copied, shuffled])
    else:
        alike = EXTREMES if not isinstance(one, str) else DATES[:4] if one[:2] in ("19", "20") else LABELS
        new = pick([pick(alike)] * 5 + [0, 0, None, None, one, pick(LABELS + DATES)])
        other = pick(list(table.values()))
        group = pick(other)
        where = pick([
            rows, [pick(rows)], [pick(rows)], rows[1:], rows[::2],
            [i for i in rows if values[i] == one], [i for i in rows if other[i] == group],
        ])  # fmt: skip
        for i in where:
            values[i] = new


def _rename(part, old, new):
    for key, value in list(part.items() if isinstance(part, dict) else enumerate(part)):
        if value == old:
            part[key] = new
        elif key == "data":
            part[key] = {new if name == old else name: column for name, column in value.items()}
        elif isinstance(value, dict | list):
            _rename(value, old, new)


def odd_row(row, random):
    return {**row, random.choice(list(row)): random.choice([*EXTREMES, *LABELS, *DATES, None, True, [1], {}])}
