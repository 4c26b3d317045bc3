"""What is stored, and the ports through which the core reaches Redis and Kafka."""
