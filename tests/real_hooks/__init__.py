"""Test agentbus with real hook tools. `make test-hooks` installs the tools and runs this."""
