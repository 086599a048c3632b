"""Reporting. Each module has `report(record, out)`, which only reads the record."""
