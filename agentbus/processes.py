"""Stop the command of a killed supervisor that was started before an upgrade.

The watchdog of such a supervisor runs `python -m agentbus.processes`, so this name must stay.
"""

import runpy

if __name__ == "__main__":
    runpy.run_module("agentbus.system.process_tree", run_name="__main__")
