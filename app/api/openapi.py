"""The parts of the OpenAPI schema that the routes do not declare themselves."""

from typing import Any

from fastapi import FastAPI

from app.api.routes.quotes import QuoteRequest

INTRODUCTION = """
Credibility pricing and reserving.

1. **Upload** a table under *Data*. Or skip this: the example of every fit carries its own data.
2. **Fit** a model under *Experience rating*, *Tariffs* or *Reserving*. Each says what to send for an upload.
3. **Quote**, download tables or open the report under *Results*. The [home page](/) links to recent reports.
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
        "Keys": "A workspace's API keys.",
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


def complete_schema(app: FastAPI) -> None:
    generate = app.openapi

    def schema() -> dict[str, Any]:
        document = generate()
        components = document["components"]
        components["schemas"]["QuoteRequest"] = QuoteRequest.model_json_schema()
        components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer", "description": "An API key."}}
        for path, operations in document["paths"].items():
            for operation in operations.values():
                if path.startswith("/v1/"):
                    operation["security"] = [{"key": []}, {}]
        return document

    app.openapi = schema  # type: ignore[method-assign]
