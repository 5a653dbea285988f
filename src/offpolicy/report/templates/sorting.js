"use strict";

function sortKey(cell) {
  if (cell.dataset.sort === undefined) return cell.textContent;
  const value = Number(cell.dataset.sort);
  return Number.isFinite(value) ? value : Number.MAX_VALUE; // Diverged and absent go last.
}

for (const heading of document.querySelectorAll("th[scope]")) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = heading.closest("table").tBodies[0];
    const rows = [...body.rows].sort((first, second) => {
      const [a, b] = [first, second].map((row) => sortKey(row.cells[heading.cellIndex]));
      return sign * (typeof a === "string" ? a.localeCompare(b) : a - b);
    });
    body.append(...rows);
  });
}
