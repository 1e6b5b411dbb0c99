"""The seam between agentbus and its database: transactions, queries, waits, locks and blobs."""
