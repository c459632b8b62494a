"""The size limits of one request. Each is a `CREDENCE_*` setting."""

from pydantic import BaseModel, Field

MIB = 2**20


class Limits(BaseModel):
    max_body_bytes: int = Field(2048 * MIB, gt=0, description="An uploaded file, as sent")
    max_json_bytes: int = Field(256 * MIB, gt=0, description="A JSON request body")
    max_decompressed_bytes: int = Field(4096 * MIB, gt=0, description="A gzip, workbook or Parquet file, unpacked")
    max_rows: int = Field(50_000_000, gt=0, description="Rows in a dataset, and in a table of a result")
    max_columns: int = Field(2000, gt=0, description="Columns in a dataset")
    max_json_depth: int = Field(32, gt=0, description="Nesting of a JSON body")
    max_quotes: int = Field(100_000, gt=0, description="Rows in one request for quotes")
    max_impact_rows: int = Field(1_000_000, gt=0, description="Distinct rows on which two fits are compared")
    max_coefficients: int = Field(3000, gt=0, description="Unknowns that a model solves for as one dense system")
    max_simulated_rows: int = Field(200_000_000, gt=0, description="Replicates or draws, times the rows of each")
    fit_memory_bytes: int = Field(8192 * MIB, gt=0, description="Memory of one fit")
