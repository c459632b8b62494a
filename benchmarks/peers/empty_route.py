"""The least that FastAPI can do with a quote's body: parse it and answer with a constant."""

from typing import Any

from fastapi import FastAPI

app = FastAPI()


@app.post("/quotes")
async def quotes(body: dict[str, Any]) -> dict[str, Any]:
    return {"quotes": []}


@app.get("/health/ready")
async def ready() -> bool:
    return True
