"""A scripted model on loopback, which speaks the APIs of Anthropic, OpenAI and Google.

`Model.script` returns a marker. A request whose user messages hold that marker, or that is about a
task of the script's name, gets the script's next step, and "Finished." once the steps have run out.
The reviewer of the task T follows the script `review of T`.
"""

import json
import re
import threading
import time
from collections import deque
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from typing import NamedTuple

TOKENS_IN, TOKENS_OUT = 100, 10
_numbers = count(1)


class Shell(NamedTuple):
    command: str


class Write(NamedTuple):
    """Create a file with the client's own editing tool."""

    path: str
    content: str


class BusTool(NamedTuple):
    """Call a tool of agentbus's MCP server."""

    name: str
    arguments: dict


class Verdict(NamedTuple):
    """End with a structured answer, in the way that the client asks its model to."""

    verdict: str
    comments: str = "It does what the task asks."

    @property
    def text(self):
        return json.dumps(self._asdict())


class Refusal(NamedTuple):
    """`usage_limit`, `rate_limit`, `overloaded`, `logged_out`, `no_credit` or `bad_request`."""

    kind: str
    seconds: int = 3600


SILENCE = object()
"""The request is never answered."""


class Request(NamedTuple):
    script: str | None
    body: dict

    @property
    def text(self):
        return json.dumps(self.body, ensure_ascii=False)


class Model(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        self.refusal = None
        """While it is set, it answers every request of a script."""
        self.closed = threading.Event()
        self._scripts = {}
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def script(self, name, *steps):
        """A step may also be a function of the request that returns a step."""
        self._scripts[name] = deque(steps)
        return f"SCRIPT_{name}"

    def asked(self, name):
        return [each for each in self.requests if each.script == name]

    def next_step(self, api, body):
        prompts = json.dumps(api.prompts(body))
        names = [
            f"review of {each}" for each in re.findall(r"and review the task ([\w-]+)", prompts)
        ]
        names = names or re.findall(r"(?:SCRIPT_|unattended on the task )(\w[\w-]*)", prompts)
        if not body.get("tools") or "Generate a concise" in prompts:
            return "A title"  # Clients ask for titles and summaries on the side.
        request = Request(names[-1] if names else None, body)
        self.requests.append(request)
        steps = self._scripts.get(request.script)
        offered = api is not OpenAI or "mcp__agentbus" in json.dumps(body["tools"])
        if steps and isinstance(steps[0], BusTool) and not offered:
            return Shell("sleep 1")  # Codex asks its model while the MCP server is still starting.
        step = self.refusal or (steps.popleft() if steps else "Finished.")
        return step(request) if callable(step) else step

    def close(self):
        self.closed.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that is stopped leaves in the middle of a request."""


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        self._answer(404, "{}")

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if re.search("count_?tokens", self.path, re.I):
            return self._answer(200, '{"input_tokens": 1, "totalTokens": 1}')
        api = (
            Anthropic
            if "/messages" in self.path
            else OpenAI
            if "/responses" in self.path
            else Google
        )
        step = self.server.next_step(api, body)
        if step is SILENCE:
            return self.server.closed.wait()
        if isinstance(step, Refusal):
            status, error, headers = api.refusal(step)
            return self._answer(status, json.dumps(error), headers)
        if not (body.get("stream") or "stream" in self.path):
            return self._answer(200, json.dumps(api.whole(step)))
        lines = (
            (f"event: {each['type']}\n" if "type" in each else "") + f"data: {json.dumps(each)}\n\n"
            for each in api.events(step)
        )
        return self._answer(200, "".join(lines), {"Content-Type": "text/event-stream"})

    def _answer(self, status, text, headers=None):
        self.send_response(status)
        fields = {"Content-Type": "application/json", "Content-Length": len(text.encode())}
        for name, value in (fields | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(text.encode())


class Anthropic:
    @staticmethod
    def prompts(body):
        said = [each["content"] for each in body["messages"] if each["role"] == "user"]
        parts = [part for each in said for part in ([each] if isinstance(each, str) else each)]
        return [part for part in parts if isinstance(part, str) or part["type"] == "text"]

    @staticmethod
    def whole(step):
        match step:
            case Shell(command):
                name, arguments = "Bash", {"command": command}
            case Write(path, content):
                name, arguments = "Write", {"file_path": path, "content": content}
            case BusTool(tool, arguments):
                name = f"mcp__agentbus__{tool}"
            case Verdict():
                name, arguments = "StructuredOutput", step._asdict()
            case _:
                name = None
        number = next(_numbers)
        block = (
            {"type": "tool_use", "id": f"toolu_{number}", "name": name, "input": arguments}
            if name
            else {"type": "text", "text": step}
        )
        return {
            "type": "message",
            "id": f"msg_{number}",
            "role": "assistant",
            "model": "claude-sonnet-4-5",
            "content": [block],
            "stop_reason": "tool_use" if name else "end_turn",
            "usage": {"input_tokens": TOKENS_IN, "output_tokens": TOKENS_OUT},
        }

    @classmethod
    def events(cls, step):
        message = cls.whole(step)
        (block,) = message["content"]
        if block["type"] == "text":
            empty, delta = {"text": ""}, {"type": "text_delta", "text": block["text"]}
        else:
            empty = {"input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
        ending = {"delta": {"stop_reason": message["stop_reason"]}, "usage": message["usage"]}
        return [
            {"type": "message_start", "message": message | {"content": [], "stop_reason": None}},
            {"type": "content_block_start", "index": 0, "content_block": block | empty},
            {"type": "content_block_delta", "index": 0, "delta": delta},
            {"type": "content_block_stop", "index": 0},
            {"type": "message_delta", **ending},
            {"type": "message_stop"},
        ]

    @staticmethod
    def refusal(step):
        status, kind, message = {
            "usage_limit": (429, "rate_limit_error", "Too many tokens today."),
            "rate_limit": (429, "rate_limit_error", "Too many requests."),
            "spend_limit": (
                400,
                "invalid_request_error",
                "You have reached your specified API usage limits. "
                "You will regain access on 2099-01-01 at 00:00 UTC.",
            ),
            "overloaded": (529, "overloaded_error", "Overloaded"),
            "logged_out": (401, "authentication_error", "invalid x-api-key"),
            "no_credit": (400, "invalid_request_error", "Your credit balance is too low."),
            "bad_request": (400, "invalid_request_error", "The script refuses this request."),
        }[step.kind]
        headers = {"Retry-After": step.seconds} if step.kind == "usage_limit" else {}
        return status, {"type": "error", "error": {"type": kind, "message": message}}, headers


class OpenAI:
    @staticmethod
    def prompts(body):
        return [each for each in body["input"] if each.get("role") == "user"]

    @staticmethod
    def events(step):
        number = next(_numbers)

        def call(name, arguments, **more):
            fields = {"call_id": f"call_{number}", "name": name, "arguments": json.dumps(arguments)}
            return {"type": "function_call", **fields, **more}

        match step:
            case Shell(command):
                item = call("exec_command", {"cmd": command, "yield_time_ms": 30_000})
            case Write(path, content):
                lines = "".join(f"+{line}\n" for line in content.splitlines())
                patch = f"*** Begin Patch\n*** Add File: {path}\n{lines}*** End Patch"
                item = call("exec_command", {"cmd": f"apply_patch <<'END'\n{patch}\nEND"})
            case BusTool(tool, arguments):
                item = call(tool, arguments, namespace="mcp__agentbus")
            case _:
                text = [{"type": "output_text", "text": getattr(step, "text", step)}]
                item = {"type": "message", "id": f"msg_{number}", "role": "assistant"}
                item["content"] = text
        usage = {"input_tokens": TOKENS_IN, "output_tokens": TOKENS_OUT}
        usage["total_tokens"] = TOKENS_IN + TOKENS_OUT
        return [
            {"type": "response.created", "response": {"id": f"resp_{number}"}},
            {"type": "response.output_item.done", "item": item},
            {"type": "response.completed", "response": {"id": f"resp_{number}", "usage": usage}},
        ]

    @staticmethod
    def refusal(step):
        status, kind = {
            "usage_limit": (429, "usage_limit_reached"),
            "rate_limit": (429, "rate_limit_exceeded"),
            "overloaded": (500, "server_error"),
            "logged_out": (401, "invalid_api_key"),
            "no_credit": (429, "insufficient_quota"),
            "bad_request": (400, "invalid_request_error"),
        }[step.kind]
        error = {"type": kind, "code": kind, "message": "The script refuses this request."}
        if step.kind == "usage_limit":
            error |= {"plan_type": "plus", "resets_at": round(time.time()) + step.seconds}
        return status, {"error": error}, {}


class Google:
    @staticmethod
    def prompts(body):
        said = [each["parts"] for each in body["contents"] if each.get("role") == "user"]
        return [part["text"] for parts in said for part in parts if "text" in part]

    @staticmethod
    def whole(step):
        match step:
            case Shell(command):
                call = {"name": "run_shell_command", "args": {"command": command}}
            case Write(path, content):
                call = {"name": "write_file", "args": {"file_path": path, "content": content}}
            case BusTool(tool, arguments):
                call = {"name": f"mcp_agentbus_{tool}", "args": arguments}
            case _:
                call = None
        part = {"functionCall": call} if call else {"text": getattr(step, "text", step)}
        content = {"role": "model", "parts": [part]}
        usage = {"promptTokenCount": TOKENS_IN, "candidatesTokenCount": TOKENS_OUT}
        return {
            "candidates": [{"index": 0, "content": content, "finishReason": "STOP"}],
            "usageMetadata": usage | {"totalTokenCount": TOKENS_IN + TOKENS_OUT},
        }

    @classmethod
    def events(cls, step):
        return [cls.whole(step)]

    @staticmethod
    def refusal(step):
        status, kind, message = {
            "usage_limit": (429, "RESOURCE_EXHAUSTED", "You exceeded your current quota."),
            "rate_limit": (429, "RESOURCE_EXHAUSTED", "Too many requests."),
            "overloaded": (503, "UNAVAILABLE", "The model is overloaded."),
            "logged_out": (401, "UNAUTHENTICATED", "The request has invalid credentials."),
            "bad_key": (400, "INVALID_ARGUMENT", "API key not valid. Please pass a valid API key."),
            "no_credit": (403, "PERMISSION_DENIED", "Billing is not enabled."),
            "bad_request": (400, "INVALID_ARGUMENT", "The script refuses this request."),
        }[step.kind]
        error = {"code": status, "status": kind, "message": message}
        if step.kind == "usage_limit":
            daily = {"quotaId": "GenerateRequestsPerDayPerProjectPerModel"}
            failure = {"@type": "type.googleapis.com/google.rpc.QuotaFailure"}
            error["details"] = [failure | {"violations": [daily]}]
        return status, {"error": error}, {}
