"""What other tools need to read the MQTT topics."""
