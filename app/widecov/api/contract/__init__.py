"""What callers see: the schemas, the problem documents and the OpenAPI document."""
