"""Read each format of a plan into items. Nothing here uses the bus."""
