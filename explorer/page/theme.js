// Light or dark: the system's choice until the user makes one. This is no module, so that it runs before the
// first paint.

{
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  /** @type {string | null} */
  let chosen = null;

  const apply = () => {
    root.dataset.theme = chosen ?? (system.matches ? "dark" : "light");
    document.getElementById("theme")?.replaceChildren(root.dataset.theme === "dark" ? "Light" : "Dark");
  };

  /** @param {(storage: Storage) => void} use */
  const withStorage = (use) => {
    try {
      use(localStorage);
    } catch {
      // Where storage is blocked, the choice lasts until the page is left.
    }
  };

  withStorage((storage) => (chosen = storage.getItem("graphcube-theme")));
  apply();
  system.addEventListener("change", apply);
  addEventListener("DOMContentLoaded", () => {
    apply();
    document.getElementById("theme")?.addEventListener("click", () => {
      const other = root.dataset.theme === "dark" ? "light" : "dark";
      chosen = other;
      withStorage((storage) => storage.setItem("graphcube-theme", other));
      apply();
    });
  });
}
