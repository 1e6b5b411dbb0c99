"""Start each coding client, read its output, and list the hooks that it needs.

To add a client, do as many of these steps as it needs:

1. To run it with `--client NAME`, give it a table in `builtin.toml`. Its output is then read as
   plain text. A user can do the same in config.toml, without changing agentbus.
2. To recognise its usage limits, count its tokens or resume its conversations, write a module
   like `gemini.py`, with a subclass of `reports.OutputReader` and one of `adapter.Adapter`. Add
   the adapter to `tables.ADAPTERS`.
3. To support `agentbus setup NAME`, list its project files and its hooks in `hooks.py`, and write
   the function that edits those files in `agents/setup.py`. `doctor` and the copies in worktrees
   follow from `hooks.py`. If the client has its own names for hook events, map them in
   `agents/hook.py`. If it passes its session id in a variable, name that in `client_names.py`.
"""
