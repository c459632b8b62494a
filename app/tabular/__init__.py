"""Files and JSON into typed columns; tables out as files."""
