"""The parts of the OpenAPI schema that the routes do not declare themselves."""

from typing import Any

from fastapi import FastAPI

from app.api.batches import QuoteRequest

INTRODUCTION = """
Credibility pricing and reserving.

1. **Upload** a table under *Data*. Or skip this: the example of every fit carries its own data.
2. **Fit** a model under *Experience rating*, *Tariffs* or *Reserving*. Each says what to send for an upload.
3. **Quote**, download tables or open the report under *Results*. The [home page](./) links to recent reports.
4. **Publish** the fit under *Models*, for rating engines to call by name.

If the server has API keys, press **Authorize** first.
"""
TAGS = [
    {"name": name, "description": description}
    for name, description in {
        "Data": "Upload a spreadsheet once, and fit it many times.",
        "Experience rating": "How far to trust each risk's own claims.",
        "Tariffs": "GLMs, and how far to trust each class.",
        "Reserving": "What is still to be paid.",
        "Evidence": "Back-tests and simulations, to defend the choice of model.",
        "Results": "Quotes, tables and reports of a finished fit.",
        "Fits": "Find, wait for, cancel and delete fits.",
        "Models": "Stable names for rating engines, with their history.",
        "Calculators": "Formulas that need no data.",
        "Keys": "A workspace's API keys and audit trail.",
        "Operation": "Probes and metrics.",
    }.items()
]
SWAGGER_UI = {
    "tryItOutEnabled": True,
    "defaultModelsExpandDepth": -1,
    "displayRequestDuration": True,
    "syntaxHighlight": False,  # It freezes the page on a reply with long tables.
    "validatorUrl": None,
}


def _name_constants_as_enums(node: Any) -> None:
    """Generated clients raise on a number where a union also has a `const`. With a one-value `enum` they do not."""
    if isinstance(node, dict):
        branches = node.get("anyOf")
        for branch in branches if isinstance(branches, list) else ():
            if "const" in branch:
                branch["enum"] = [branch.pop("const")]
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _name_constants_as_enums(child)


def _most_specific_first(union: dict[str, Any], schemas: dict[str, Any]) -> None:
    """Generated clients take the first branch whose required fields are all there."""

    def specificity(branch: dict[str, str]) -> tuple[int, int]:
        schema = schemas[branch["$ref"].rpartition("/")[2]]
        return len(schema.get("required", ())), len(schema["properties"])

    union["anyOf"].sort(key=specificity, reverse=True)


def complete_schema(app: FastAPI) -> None:
    generate = app.openapi

    def schema() -> dict[str, Any]:
        document = generate()
        components = document["components"]
        components["schemas"]["QuoteRequest"] = QuoteRequest.model_json_schema()
        components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer", "description": "An API key."}}
        _name_constants_as_enums(components["schemas"])
        for model, field in (("Quotes", "quotes"), ("TablePage", "items")):
            _most_specific_first(components["schemas"][model]["properties"][field]["items"], components["schemas"])
        for path, operations in document["paths"].items():
            for operation in operations.values():
                if path.startswith("/v1/"):
                    operation["security"] = [{"key": []}, {}]
        return document

    app.openapi = schema  # type: ignore[method-assign]
