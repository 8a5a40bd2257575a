"""Jobs: the queue, the database, and running one job."""
