"""Put tasks in the queue, take them from it, and put them back."""
