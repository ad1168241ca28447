"""The store's backends for SQLite and PostgreSQL, and the protocol that both follow."""
