"""Disks and object stores: list, read, write and publish. Nothing here knows of rows."""
