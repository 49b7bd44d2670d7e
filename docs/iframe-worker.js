"use strict";
// A page that is opened from a folder may start no worker, so the search runs in a hidden frame.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(address) {
      this.frame = Object.assign(document.createElement("iframe"), { hidden: true });
      document.documentElement.append(this.frame);
      const inner = this.frame.contentWindow, script = inner.document.createElement("script");
      inner.postMessage = (data) => this.onmessage?.({ data: structuredClone(data) });
      this.loaded = new Promise((done) => (script.onload = () => done(inner)));
      script.src = new URL(address, location.href);
      inner.document.head.append(script);
    }

    postMessage(data) {
      this.loaded.then((inner) => inner.onmessage({ data: inner.structuredClone(data) }));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
