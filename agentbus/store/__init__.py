"""Hide the database engine behind one interface: transactions, queries, waits, locks and blobs."""
