// Shows only the table rows that hold what is typed into the filter box.
const box = document.querySelector("#filter");
box.addEventListener("input", () => {
  const wanted = box.value.trim().toLowerCase();
  for (const row of document.querySelectorAll("tbody tr")) {
    row.hidden = !row.textContent.toLowerCase().includes(wanted);
  }
});
