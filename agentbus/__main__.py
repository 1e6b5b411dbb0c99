from agentbus.cli.main import run

run()
