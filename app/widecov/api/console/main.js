// The console's entry point: sets up each panel, and connects them to each other.

import { closeModel, openModel, setUpEstimates } from "./estimate.js";
import { setUpNotices } from "./notices.js";
import { setUpStored } from "./stored.js";
import { closeStudy, openStudy, setUpStudies } from "./study.js";

setUpNotices();
setUpEstimates();
setUpStudies();
setUpStored({ models: openModel, simulations: openStudy });
document.addEventListener("deleted", ({ detail: id }) => [closeModel, closeStudy].forEach((close) => close(id)));
