"""Keep a name that older hooks import. Our own code does not use it: see `agentbus/upgrade.py`."""

from agentbus.upgrade import replace_old_hook

__getattr__ = replace_old_hook
