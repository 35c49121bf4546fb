const body = document.querySelector("tbody");
const byText = new Intl.Collator(undefined, { numeric: true }).compare;

function keyOf(cell) {
  return "value" in cell.dataset ? Number(cell.dataset.value) : cell.textContent;
}

// Empty cells come last, whichever the direction.
function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const isEmpty = (key) => key === "" || Number.isNaN(key);
  const keyed = Array.from(body.rows, (row) => [keyOf(row.cells[heading.cellIndex]), row]);
  keyed.sort(([a], [b]) =>
    isEmpty(a) || isEmpty(b)
      ? isEmpty(a) - isEmpty(b)
      : sign * (typeof a === "number" ? a - b : byText(a, b)),
  );
  body.replaceChildren();
  body.append(...keyed.map(([, row]) => row));
  document.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

for (const button of document.querySelectorAll("thead button")) {
  button.parentElement.addEventListener("click", () => sortBy(button.parentElement));
}
