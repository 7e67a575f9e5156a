// Sphinx's own weights, except that the manual comes first and the support notebooks last.
var Scorer = {
  score: ([page, , , , score]) => {
    if (page.startsWith("nbs/support/")) return score - 100;
    return page.startsWith("docs/") ? score + 11 : score;
  },
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
