// The page's line to the monitor. It mends itself, and rests while the page is out of sight, so
// that no robot encodes pictures for a hidden tab.

const SILENCE_MS = 2000; // the monitor sends something twice a second

export class Stream {
  #source = null;
  #camera = 0;
  #openedAt = 0;
  #heardAt = performance.now();

  constructor(onMessage) {
    this.onMessage = onMessage;
    document.addEventListener("visibilitychange", () => this.#open());
    setInterval(() => {
      const waited = performance.now() - Math.max(this.#openedAt, this.#heardAt);
      if (waited > (this.#source?.readyState === EventSource.OPEN ? 5 : 0.5) * SILENCE_MS) this.#open();
    }, 500);
    this.#open();
  }

  get connected() {
    return performance.now() - this.#heardAt < SILENCE_MS;
  }

  /** Only this robot is asked for its pictures. */
  watchCamera(robot) {
    if (robot === this.#camera) return;
    this.#camera = robot;
    this.#open();
  }

  #open() {
    this.#source?.close();
    this.#openedAt = performance.now();
    if (document.hidden) return;
    const source = (this.#source = new EventSource(`events?camera=${this.#camera}`));
    source.onerror = () => source.close();
    source.onmessage = (event) => {
      this.#heardAt = performance.now();
      this.onMessage(JSON.parse(event.data));
    };
  }
}
