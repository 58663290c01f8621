"""What the parts agree on: messages, topics, the MQTT link, the clock and the owner's step."""
