"use strict";
// Recorded text reaches the page through textContent alone, never as markup.
{
  const byId = (id) => document.getElementById(id);
  const groups = JSON.parse(byId("rollout-data").textContent);
  const stored = (name) => (turn, at) => turn[name][at];
  const gap = (turn, at) =>
    turn.teacher_logp[at] === null || turn.old_logp[at] === null ? null : turn.teacher_logp[at] - turn.old_logp[at];

  // What a token's tooltip lists. Those with a range can colour it.
  const quantities = [
    { name: "credit", needs: "credit", value: stored("credit"), range: [-1, 1] },
    { name: "teacher gap", needs: "teacher_logp", value: gap, range: [-2, 2] },
    { name: "student log p", needs: "old_logp", value: stored("old_logp"), range: [-4, 0] },
    { name: "teacher log p", needs: "teacher_logp", value: stored("teacher_logp") },
    { name: "reference log p", needs: "ref_logp", value: stored("ref_logp") },
  ];
  const tokenOf = new WeakMap();

  const add = (parent, tag, className = "", text = "") =>
    parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
  const signed = (value, digits) => (value === null ? "not finite" : (value > 0 ? "+" : "") + value.toFixed(digits));

  function shade(value, [low, high]) {
    const strength = Math.min(Math.abs(value) / Math.max(-low, high), 1);
    return `rgba(${value < 0 ? "249, 115, 22" : "59, 130, 246"}, ${(0.7 * strength).toFixed(3)})`;
  }

  function addMessage(parent, { role, name, content }) {
    const message = add(parent, "div", "message");
    message.dataset.role = role;
    add(message, "span", "role", [role, name].filter(Boolean).join(" · "));
    return add(message, "pre", "", content);
  }

  function showMessages(title, messages) {
    byId("prompt").querySelector("b").textContent = title;
    byId("messages").replaceChildren();
    for (const message of messages) addMessage(byId("messages"), message);
    byId("prompt").showModal();
  }

  function fillTurn(cell, episode, number, title, quantity) {
    const turn = episode.turns[number - 1];
    turn.messages?.forEach((message) => addMessage(cell, message));
    const response = turn.messages ? addMessage(cell, { role: "assistant", content: "" }) : add(cell, "div");
    response.className = "response";
    turn.tokens.forEach((text, at) => {
      const token = add(response, "span", "token", text);
      tokenOf.set(token, [turn, at]);
      if (!quantity || !turn[quantity.needs]) return;
      const value = quantity.value(turn, at);
      if (value === null) token.classList.add("not-finite");
      else token.style.backgroundColor = shade(value, quantity.range);
    });
    const footer = add(cell, "div", "turn-footer");
    add(footer, "span", "", `A ${signed(turn.advantage, 2)}`).title = "The turn's advantage";
    if (!turn.valid) add(footer, "span", "malformed", "malformed");
    const whole = () => episode.turns.flatMap((own) => [...own.messages, { role: "assistant", content: own.response }]);
    const parts = () => ["prompt", "response", "action"].map((role) => ({ role, content: turn[role] }));
    add(footer, "button", "", turn.messages ? "conversation" : "prompt").onclick = () =>
      turn.messages ? showMessages(title, whole()) : showMessages(`${title}, turn ${number}`, parts());
  }

  function showGroup() {
    const group = groups[byId("group").value];
    const quantity = quantities[byId("colour").value];
    byId("task").replaceChildren();
    add(byId("task"), "b", "", group.task);
    add(byId("task"), "span", "note", [group.kind, group.task_id].filter(Boolean).join(" · "));
    if (quantity) {
      const [low, high] = quantity.range;
      byId("scale-low").textContent = `≤ ${low}`;
      byId("scale-high").textContent = high ? `≥ +${high}` : "0";
      const stops = (high ? [low, 0, high] : [low, 0]).map((value) => shade(value, quantity.range));
      byId("scale").querySelector("i").style.background = `linear-gradient(to right, ${stops})`;
    }

    const table = byId("siblings");
    const turns = group.episodes.flatMap((episode) => episode.turns);
    table.replaceChildren();
    table.style.minWidth = `${group.episodes.length * (turns.some((turn) => turn.messages || turn.tokens.length > 60) ? 300 : 150)}px`;
    const head = add(add(table, "thead"), "tr");
    add(head, "th", "turn-number");
    group.episodes.forEach((episode, index) => {
      const cell = add(head, "th", episode.success ? "won" : "lost");
      add(cell, "b", "", `${index + 1} · ${episode.success ? "success" : "failure"}`);
      if (episode.author !== "student") {
        add(cell, "b", "author", episode.author === "hinted" ? " · with a hint" : " · from a script");
      }
      add(cell, "span", "", `reward ${episode.reward}` + (episode.score === null ? "" : `, score ${episode.score}`));
    });
    const body = add(table, "tbody");
    const longest = Math.max(...group.episodes.map((episode) => episode.turns.length));
    for (let number = 1; number <= longest; number++) {
      const row = add(body, "tr");
      add(row, "th", "turn-number", number).title = `Turn ${number}`;
      group.episodes.forEach((episode, index) => {
        const turn = episode.turns[number - 1];
        const cell = add(row, "td", turn ? "" : "ended");
        if (turn) fillTurn(cell, episode, number, `Episode ${index + 1}`, quantity);
      });
    }
  }

  function showStep() {
    byId("group").replaceChildren();
    groups.forEach((group, index) => {
      if (group.step !== Number(byId("step").value)) return;
      const won = group.episodes.filter((episode) => episode.success).length;
      byId("group").add(new Option(`${won}/${group.episodes.length} succeeded: ${group.task.slice(0, 80)}`, index));
    });
    showGroup();
  }

  function showTooltip(event) {
    const tooltip = byId("tooltip");
    tooltip.hidden = !tokenOf.has(event.target);
    if (tooltip.hidden) return;
    const [turn, at] = tokenOf.get(event.target);
    tooltip.replaceChildren();
    add(tooltip, "code", "", JSON.stringify(turn.tokens[at]));
    for (const { name, value } of quantities.filter(({ needs }) => turn[needs])) {
      add(tooltip, "span", "", name);
      add(tooltip, "b", "", signed(value(turn, at), 3));
    }
    const { offsetWidth: width, offsetHeight: height } = tooltip;
    const fitsBelow = event.clientY + 18 + height < innerHeight;
    tooltip.style.left = `${Math.min(event.clientX + 12, innerWidth - width - 24)}px`;
    tooltip.style.top = `${fitsBelow ? event.clientY + 18 : event.clientY - height - 12}px`;
  }

  if (groups.length) {
    const turns = groups.flatMap((group) => group.episodes).flatMap((episode) => episode.turns);
    quantities.forEach(({ name, needs, range }, index) => {
      if (range && turns.some((turn) => turn[needs])) byId("colour").add(new Option(name, index));
    });
    for (const step of new Set(groups.map((group) => group.step))) byId("step").add(new Option(step));
    // Open on the latest step that has something to compare.
    const mixed = groups.findLast(({ episodes }) => episodes.some(({ reward }) => reward !== episodes[0].reward));
    byId("step").value = (mixed ?? groups.at(-1)).step;
    byId("step").onchange = showStep;
    byId("group").onchange = byId("colour").onchange = showGroup;
    document.addEventListener("mouseover", showTooltip);
    showStep();
  }
}
