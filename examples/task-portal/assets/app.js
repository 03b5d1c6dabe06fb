// The page holds no token: the browser sends the cookie, and we add the session's CSRF token.

/** @type {(id: string) => any} */
const element = (id) => document.getElementById(id);

let permissions = { delete_tasks: false };

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
async function call(method, path, body) {
  const response = await fetch(path, {
    method,
    headers: { "Content-Type": "application/json", "X-CSRFToken": element("csrf").value },
    body: body && JSON.stringify(body),
  });
  // Without a session, the page itself leads to the login and back.
  if (response.status === 401) location.reload();
  if (!response.ok) throw new Error((await response.json()).error);
  return response.status === 204 ? null : response.json();
}

/**
 * Makes a change, then shows the tasks, or what went wrong.
 * @param {() => Promise<unknown>} change
 */
async function update(change) {
  try {
    await change();
    element("tasks").replaceChildren(...(await call("GET", "api/tasks")).map(row));
    element("problem").textContent = "";
  } catch (error) {
    element("problem").textContent = error.message;
  }
}

/** @type {(tag: string, properties: object) => HTMLElement} */
const create = (tag, properties) => Object.assign(document.createElement(tag), properties);

/** @param {{id: number, title: string}} task */
function row(task) {
  const item = create("li", {});
  item.append(create("span", { textContent: task.title }));
  if (permissions.delete_tasks) {
    const onclick = () => {
      // The button is about to go, and would take the keyboard's focus with it.
      element("title").focus({ preventScroll: true });
      update(() => call("DELETE", `api/tasks/${task.id}`));
    };
    const ariaLabel = `Delete: ${task.title}`;
    item.append(create("button", { textContent: "Delete", ariaLabel, className: "quiet", onclick }));
  }
  return item;
}

element("new-task").onsubmit = (/** @type {SubmitEvent} */ event) => {
  event.preventDefault();
  update(async () => {
    await call("POST", "api/tasks", { title: element("title").value });
    element("title").value = "";
  });
};

update(async () => {
  const session = await call("GET", "auth/session");
  element("csrf").value = session.csrf_token;
  permissions = await call("GET", "api/permissions");
  element("user").textContent = session.name ?? session.username;
  element("roles").replaceChildren(...session.roles.map((textContent) => create("mark", { textContent })));
});
