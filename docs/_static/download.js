// On a page opened from a folder, a browser shows a linked notebook as text instead of saving it, and refuses to
// fetch it. It does load scripts, so docs/conf.py writes each notebook as a script that calls saveNotebook.
"use strict";

function saveNotebook(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/x-ipynb+json" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

document.addEventListener("click", event => {
  const link = event.target.closest("a.download[href$='.ipynb']");
  if (link && location.protocol === "file:") {
    event.preventDefault();
    document.head.append(Object.assign(document.createElement("script"), { src: `${link.href}.js` }));
  }
});
