"""Agents on the real clients. Each adds with a tool, and reports every reply that it heard."""

import json
import os
from contextlib import suppress

from envs.agent.common import ADD, scored, user
from openai import AsyncOpenAI, OpenAI
from openai.lib.streaming.chat import ChatCompletionStreamState

CALLS = 3


def add(a: int, b: int) -> int:
    """Adds two numbers."""
    return a + b


def _heard(message):
    calls = [json.loads(call.function.arguments) for call in message.tool_calls or ()]
    return [message.content or "", calls]


def _answers(message):
    return [
        {"role": "tool", "tool_call_id": call.id, "content": str(add(**json.loads(call.function.arguments)))}
        for call in message.tool_calls or ()
    ] or [user("Go on.")]


def _converse(row, reply_to):
    messages, heard = [user(row["prompt"])], []
    for _ in range(CALLS):
        message = reply_to(messages)
        heard.append(_heard(message))
        messages += [message, *_answers(message)]
    return scored(heard)


def plain(row, base_url, api_key):
    create = OpenAI(base_url=base_url, api_key=api_key).chat.completions.create
    return _converse(
        row, lambda messages: create(model="any", messages=messages, tools=[ADD]).choices[0].message
    )


def streaming(row, base_url, api_key):
    client = OpenAI(base_url=base_url, api_key=api_key)

    def reply_to(messages):
        state, usage = ChatCompletionStreamState(), {"include_usage": True}
        for chunk in client.chat.completions.create(
            model="any", messages=messages, tools=[ADD], stream=True, stream_options=usage
        ):
            state.handle_chunk(chunk)
        assert state.current_completion_snapshot.usage.completion_tokens
        return state.current_completion_snapshot.choices[0].message

    return _converse(row, reply_to)


async def awaiting(row, base_url, api_key):
    messages, heard = [user(row["prompt"])], []
    async with AsyncOpenAI(base_url=base_url, api_key=api_key) as client:
        for _ in range(CALLS):
            answer = await client.chat.completions.create(model="any", messages=messages, tools=[ADD])
            heard.append(_heard(message := answer.choices[0].message))
            messages += [message.model_dump(), *_answers(message)]
    return scored(heard)


async def _run_sdk(row, base_url, api_key, **tools):
    import agents

    agents.set_default_openai_api("chat_completions")
    agents.set_tracing_disabled(True)
    heard = []

    class Listener(agents.RunHooks):
        async def on_llm_end(self, context, agent, response):
            texts = [part.text for item in response.output if item.type == "message" for part in item.content]
            calls = [json.loads(item.arguments) for item in response.output if item.type == "function_call"]
            heard.append(["".join(texts), calls])

    config = agents.RunConfig(model_provider=agents.OpenAIProvider(base_url=base_url, api_key=api_key))
    agent = agents.Agent(name="Adder", instructions="Add.", **tools)  # Its default model adds settings.
    with suppress(agents.MaxTurnsExceeded):
        await agents.Runner.run(agent, row["prompt"], run_config=config, max_turns=CALLS, hooks=Listener())
    return scored(heard)


async def sdk(row, base_url, api_key):
    from agents import function_tool

    return await _run_sdk(row, base_url, api_key, tools=[function_tool(add)])


async def sdk_with_mcp(row, base_url, api_key):
    from agents.mcp import MCPServerStreamableHttp

    async with MCPServerStreamableHttp(
        {"url": os.environ["ADDER_URL"]}, client_session_timeout_seconds=60
    ) as server:
        return await _run_sdk(row, base_url, api_key, mcp_servers=[server])


def graph(row, base_url, api_key):
    from langchain_openai import ChatOpenAI
    from langgraph.graph import END, START, MessagesState, StateGraph
    from langgraph.prebuilt import ToolNode, tools_condition

    model = ChatOpenAI(model="any", base_url=base_url, api_key=api_key).bind_tools([add])
    builder = StateGraph(MessagesState)
    builder.add_node("model", lambda state: {"messages": [model.invoke(state["messages"])]})
    builder.add_node("tools", ToolNode([add]))
    builder.add_edge(START, "model").add_conditional_edges("model", tools_condition)
    builder.add_conditional_edges("tools", lambda state: "model" if len(state["messages"]) < 6 else END)
    messages = builder.compile().invoke({"messages": [user(row["prompt"])]})["messages"]
    return scored([[m.content, [call["args"] for call in m.tool_calls]] for m in messages if m.type == "ai"])
