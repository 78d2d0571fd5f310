/* The symbolic elimination of fronts.py. Nodes are counted in the order of their elimination. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A node, and the front that ends with it. Counts of `pivots` and `width` are of unknowns. */
typedef struct {
    int64_t size;   /* the node's unknowns, which are given */
    int64_t parent; /* the first node of its border, or `count` if that is kept or there is none */
    int64_t joins;  /* whether its front becomes a part of its parent's */
    int64_t pivots, width;
    int64_t start, length; /* the place of its border's nodes in `borders` */
} Node;

/* The border of a node whose parent is still to come, in a list with its siblings'. */
typedef struct Border {
    struct Border *next;
    Node *node;
    int64_t nodes[];
} Border;

/* The costs that fronts.py explains. */
enum { FRONT, PASSING, STORING };

/* Tell whether a front should join one of a given size, padded with zeros. */
static int is_cheaper_in(const Node *child, double size, const double *costs) {
    const double pivots = child->pivots, width = child->width;
    const double padding = pivots * (size - width) * (pivots + width + size + costs[STORING]);
    return padding < costs[FRONT] + costs[PASSING] * width * width / 2;
}

/* Eliminate the first `count` of a graph's `total` nodes. Return the number of nodes on the borders
 * of all fronts, and list them unless `borders` is null; or return -1 if memory is short. */
int64_t plan(Node *nodes, int64_t count, int64_t total, const int64_t *starts,
             const int64_t *neighbours, const double *costs, int64_t *borders) {
    Border **children = calloc(count + 1, sizeof *children);
    int64_t *seen = calloc(2 * total + 1, sizeof *seen), *found = seen + total, listed = 0;
    for (int64_t n = 0; children && seen && n <= count; n++) {
        Node *node = nodes + n;
        if (n < count) {
            *node = (Node){.size = node->size, .parent = count, .pivots = node->size};
#define REACH(other)                                    \
    if (other > n && seen[other] <= n) {                \
        seen[other] = n + 1;                            \
        found[node->length++] = other;                  \
        node->width += nodes[other].size;               \
        if (other < node->parent) node->parent = other; \
    }
            for (int64_t k = starts[n]; k < starts[n + 1]; k++) REACH(neighbours[k]);
            for (const Border *child = children[n]; child; child = child->next)
                for (int64_t k = 0; k < child->node->length; k++) REACH(child->nodes[k]);
            Border *own = malloc(sizeof *own + node->length * sizeof *found);
            if (!own) break;
            own->node = node;
            memcpy(own->nodes, found, node->length * sizeof *found);
            /* The widest child comes first, since it joins with the fewest zeros. */
            Border **place = children + node->parent;
            while (*place && (*place)->node->width > node->width) place = &(*place)->next;
            own->next = *place;
            *place = own;
        }
        for (Border *own; (own = children[n]); free(own)) {
            Node *child = own->node;
            children[n] = own->next;
            child->joins = n < count && is_cheaper_in(child, node->pivots + node->width, costs);
            if (child->joins) {
                node->pivots += child->pivots;
                continue;
            }
            child->start = listed;
            if (borders) memcpy(borders + listed, own->nodes, child->length * sizeof *borders);
            listed += child->length;
        }
        if (n == count) {
            free(children);
            free(seen);
            return listed;
        }
    }
    free(children);
    free(seen);
    return -1;
}
