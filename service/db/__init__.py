"""The database: connections, transactions, migrations and backups."""
