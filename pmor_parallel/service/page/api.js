// Requests to the service. The token goes in a header, so no other site can make them.

const KEY = "pmor-token";
const NO_ANSWER = "The service does not answer. Jobs are kept, and go on when it is back.";

export const token = {
  get: () => localStorage.getItem(KEY) ?? "",
  set: (value) => localStorage.setItem(KEY, value.trim().replace(/^.*#token=/, "")),
  forget: () => localStorage.removeItem(KEY),
};

const authorization = () => `Bearer ${encodeURIComponent(token.get())}`;

function refusal(status, text) {
  let detail = status ? `The service answered with status ${status}. Try again.` : NO_ANSWER;
  try {
    detail = JSON.parse(text).detail ?? detail;
  } catch {
    // It came from a proxy.
  }
  return Object.assign(new Error(detail), { status });
}

export async function send(method, path, body) {
  const headers = { Authorization: authorization(), "Content-Type": "application/json" };
  const response = await fetch(`api/${path}`, { method, headers, body: JSON.stringify(body) })
    .catch(() => Promise.reject(refusal(0)));
  if (!response.ok) throw refusal(response.status, await response.text());
  return response;
}

export const get = async (path) => (await send("GET", path)).json();
export const post = async (path, body) => (await send("POST", path, body)).json();

// fetch tells nothing of an upload's progress.
export function upload(files, onProgress) {
  const form = new FormData();
  for (const file of files) form.append("files", file, file.name);
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", "api/uploads");
    request.setRequestHeader("Authorization", authorization());
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onloadend = () =>
      request.status === 201
        ? resolve(JSON.parse(request.responseText))
        : reject(refusal(request.status, request.responseText));
    request.send(form);
  });
}
