// Requests to the station, and elements. Names and messages only ever become text nodes.
export const PERIOD_MS = 500;
export const login = { token: "" };
export const $ = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

export function duration(s) {
  if (s < 120) return `${s.toFixed(0)} s`;
  if (s < 7200) return `${(s / 60).toFixed(0)} min`;
  return s < 172800 ? `${(s / 3600).toFixed(0)} h` : `${(s / 86400).toFixed(0)} days`;
}

// A GET, or with a body a POST. A refusal is thrown, with the station's reason.
export async function ask(path, body) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), body ? 40000 : 8000);
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${login.token}` };
  let response, answer;
  try {
    response = await fetch(path, { method: body ? "POST" : "GET", body: JSON.stringify(body), headers, signal: abort.signal });
    answer = await response.json();
  } catch {
    throw new Error("The station did not answer.");
  } finally {
    clearTimeout(timer);
  }
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

// Presses a button on the station, and shows its answer in `note`. True if it was done.
export async function act(button, note, path, body) {
  button.disabled = true;
  note.classList.remove("error");
  try {
    note.textContent = (await ask(path, body)).message;
    return true;
  } catch (error) {
    note.textContent = error.message;
    note.classList.add("error");
    return false;
  } finally {
    button.disabled = false;
  }
}

// One request at a time, and none while the page is out of sight.
export async function repeat(step) {
  for (;;) {
    if (!document.hidden) await step().catch(() => {});
    await new Promise((resume) => setTimeout(resume, PERIOD_MS));
  }
}
