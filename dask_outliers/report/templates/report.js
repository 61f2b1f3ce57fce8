"use strict";
const table = document.getElementById("suspects");
if (table) {
  const body = table.tBodies[0];
  const headings = [...table.tHead.rows[0].cells];
  const rows = [...body.rows];
  const words = rows.map((row) =>
    [...row.querySelectorAll(".words")].map((cell) => cell.textContent).join(" ").toLowerCase());
  const search = document.getElementById("search");
  const variable = document.getElementById("variable");
  const collator = new Intl.Collator("en", { numeric: true });

  const filter = () => {
    const terms = search.value.toLowerCase().split(/\s+/);
    rows.forEach((row, i) => {
      const marked = !variable.value || row.dataset.marked.split(" ").includes(variable.value);
      row.hidden = !(marked && terms.every((term) => words[i].includes(term)));
    });
    const shown = rows.filter((row) => !row.hidden).length;
    document.getElementById("shown").textContent = `${shown} of ${rows.length} shown`;
  };

  const amount = (cell) =>
    Number((cell.dataset.value ?? cell.textContent).replaceAll(",", "").replace("inf", "Infinity"));

  // Missing values go last in both directions.
  const sort = (heading, column) => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const numeric = heading.classList.contains("n");
    const key = numeric ? amount : (cell) => cell.textContent;
    const compare = numeric
      ? (a, b) => isNaN(a) - isNaN(b) || sign * ((a > b) - (a < b))
      : (a, b) => sign * collator.compare(a, b);
    const keyed = rows.map((row) => [key(row.cells[column]), row]);
    body.append(...keyed.sort(([a], [b]) => compare(a, b)).map(([, row]) => row));
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  };

  search.addEventListener("input", filter);
  variable.addEventListener("change", filter);
  headings.forEach((heading, column) => heading.addEventListener("click", () => sort(heading, column)));
}
