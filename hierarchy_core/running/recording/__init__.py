"""How samples become a result: priced in blocks, and kept in memory or in a log."""
